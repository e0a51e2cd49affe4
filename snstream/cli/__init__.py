"""The snstream command."""
