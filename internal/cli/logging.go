package cli

import (
	"log/slog"
	"os"
)

// newLogger returns the server's, for --log-format and --log-level.
func newLogger(format, level string) (*slog.Logger, error) {
	least, known := map[string]slog.Level{"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn,
		"error": slog.LevelError}[level]
	if !known {
		return nil, usagef("--log-level is debug, info, warn or error")
	}
	switch options := (&slog.HandlerOptions{Level: least}); format {
	case "text":
		return slog.New(slog.NewTextHandler(os.Stderr, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(os.Stderr, options)), nil
	}
	return nil, usagef("--log-format is text or json")
}
