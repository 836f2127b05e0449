"""The model of Yang, Mohammadi Amiri and Gündüz."""
