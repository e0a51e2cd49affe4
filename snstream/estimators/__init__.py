"""The face for Python: scikit-learn's estimators, and the functions that take or give them."""
