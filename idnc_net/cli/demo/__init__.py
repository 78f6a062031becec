"""The runs behind `idnc demo`, and what it says about them."""
