"""What snstream writes: models, checkpoints, labels and converted stores."""
