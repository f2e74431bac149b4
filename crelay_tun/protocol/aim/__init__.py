"""Aiming an antenna: how two nodes hear each other at this moment, whether or not their link carries traffic."""
