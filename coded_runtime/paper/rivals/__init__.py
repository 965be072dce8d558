"""Remedies for stragglers from other papers, to compare ours with.

Each uses only what ``coded_runtime.methods`` exports, and so is an example for a scheme of one's
own.
"""
