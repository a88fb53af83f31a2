"""A moving-horizon observer that is computed beforehand, after Alamir (2013)."""
