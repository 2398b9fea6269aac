"""The subcommands of `knav`. Each imports what it needs when it runs."""
