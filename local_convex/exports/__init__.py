"""What streaming export and the data sync API give, apart from HTTP."""
