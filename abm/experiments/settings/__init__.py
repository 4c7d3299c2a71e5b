"""From what a user gives to a resolved experiment."""
