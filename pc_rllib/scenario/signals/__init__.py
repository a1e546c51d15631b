"""From a network and its programs to the cordon's signals."""
