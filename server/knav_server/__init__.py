"""The edges of knav: MRD sockets and files, configuration, outlets and the command line."""
