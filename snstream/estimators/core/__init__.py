"""The estimators without scikit-learn, whose import takes longer than a small fit.

The commands use these classes as they are. The public ones add scikit-learn's bases to them.
"""
