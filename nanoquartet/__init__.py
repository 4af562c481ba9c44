"""The plumbing under the top-level files, one job a file. docs/library.md lists the public names; these may change."""
