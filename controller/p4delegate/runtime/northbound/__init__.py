"""Towards applications: the switches and tables that they see."""
