"""`alpha="auto"`. `rule` ties the parts together."""
