"""The rule language and its checks. It knows nothing of how rules are run."""
