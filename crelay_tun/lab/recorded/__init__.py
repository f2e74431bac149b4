"""What a recording shows of real radios: the fate of each frame, the report, and the replay."""
