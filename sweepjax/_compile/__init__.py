"""Compiled programs, and running them alone, on threads, vmapped or on several processes."""
