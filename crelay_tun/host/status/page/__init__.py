"""The live page: its files, what it shows, and the thread that keeps every open copy of it fresh."""
