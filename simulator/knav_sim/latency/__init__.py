"""Measuring round trips with data made beforehand."""
