"""Locating the instants at which an event trigger fires."""
