"""Injected delays: their models, their specs and traces."""
