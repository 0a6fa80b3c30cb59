package standalone

import (
	"io"
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"
)

// A flood of one message is thinned, so that it cannot fill a disk.
const (
	linesPerSecond = 200
	thenOneIn      = 1000
)

// newLog writes JSON lines, or plain ones to a terminal.
func newLog(out io.Writer, level zap.AtomicLevel) *zap.Logger {
	format := zap.NewProductionEncoderConfig()
	format.EncodeTime = zapcore.ISO8601TimeEncoder
	encoder := zapcore.NewJSONEncoder(format)
	if file, is := out.(*os.File); is && term.IsTerminal(int(file.Fd())) {
		encoder = zapcore.NewConsoleEncoder(format)
	}
	lines := zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(out)), level)
	return zap.New(zapcore.NewSamplerWithOptions(lines, time.Second, linesPerSecond, thenOneIn))
}
