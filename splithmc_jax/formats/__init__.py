"""How arrays, trees and labels are written to files, for checkpoints and saved results."""
