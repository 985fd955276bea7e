"""The folders and the long-running processes of a deployment's server and sites."""
