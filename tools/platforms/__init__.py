"""Commands that run the product on other Pythons, systems and service managers."""
