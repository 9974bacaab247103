"""Solar, wind and battery plants, as WECC's generic models have them."""
