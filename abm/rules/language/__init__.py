"""The words that users write: species, rules, schedules and parameters."""
