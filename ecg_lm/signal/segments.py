WAVES = ("P", "QRS", "T")
P, QRS, T = range(3)
