"""How each shipped checkpoint is trained and scored. `ecg-lm train NAME` runs one."""
