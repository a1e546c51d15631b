"""What earlier releases offered or stored, translated as it is read. The rest of the package knows only today."""
