"""Files: saved policies, checkpoints and StochOptFormat."""
