"""Packets, media, loss, background traffic and worst-case delays. Knows nothing of control."""
