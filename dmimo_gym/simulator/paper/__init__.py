"""The paper's world: ranked stations, duties, and block diagonalisation or TDMA."""
