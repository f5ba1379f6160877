"""Users who move, come and go, and the gains that change with them."""
