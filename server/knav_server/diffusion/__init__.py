"""Diffusion tables and ODFs on disk: `knav odf`, `knav scheme`, and the results of a live scan."""
