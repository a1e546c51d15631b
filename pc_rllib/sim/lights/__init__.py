"""What the signals show, under timing rules that no controller can break."""
