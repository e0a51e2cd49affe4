"""What has been read of which files, and what has happened to them since."""
