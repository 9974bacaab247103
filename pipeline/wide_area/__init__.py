"""The estimators of all rotors from PMUs at buses, and the studies that compare them."""
