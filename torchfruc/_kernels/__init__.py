"""Faster twins of the ops, one folder for each back end. Only `dispatch.backend` loads them."""
