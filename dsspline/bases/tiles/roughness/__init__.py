"""How rough the field is from place to place, and how fine a mesh the rows support."""
