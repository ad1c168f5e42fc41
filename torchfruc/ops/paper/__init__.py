"""The steps of Naderi and Rahmati's method."""
