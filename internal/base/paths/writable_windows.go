package paths

// IsWritable takes whatever exists to be writable. Only Linux isolates, and so only there does it matter.
func IsWritable(path string) bool { return Exists(path) }
