"""What all problems share: the driver, step sizes, block rules, results and the command frame."""
