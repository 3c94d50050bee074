"""What do all the layers need? Checks of arguments, numbers as text, atomic files, and where work goes."""
