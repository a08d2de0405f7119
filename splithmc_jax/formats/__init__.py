"""How arrays, trees and labels are written to a file. Checkpoints and saved results share it."""
