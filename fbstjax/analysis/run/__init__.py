"""How tests are run: settings, seeds, devices, workers and checkpoints."""
