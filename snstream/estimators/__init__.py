"""The scikit-learn faces: validation and fitted attributes."""
