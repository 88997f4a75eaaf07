"""Pure numerical parts that know no model."""
