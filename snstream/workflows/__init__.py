"""What a user asks for, as plain functions. Commands, reports and estimators all call these."""
