"""All rotors from bus PMUs: the two-stage filter and ReMeDySE."""
