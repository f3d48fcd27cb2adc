"""`alpha="auto"`. `update` ties the parts together."""
