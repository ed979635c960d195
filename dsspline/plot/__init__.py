"""Pictures of plain arrays. Only `figure` and the modules that it imports need matplotlib."""
