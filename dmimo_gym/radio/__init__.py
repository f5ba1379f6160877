"""The physical layer: path loss, fading, capacity, block diagonalisation and ranking."""
