"""The default procedure. Each job is written once, against a `Flow`."""
