package standalone

import (
	"io"
	"log"
	"strings"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/postern/postern/forwardauth"
)

// Repeats of one message are sampled, so that a flood cannot fill the disk.
const (
	linesPerSecond = 200
	thenOneIn      = 1000
)

// newLog writes JSON lines, or plain ones to a terminal.
func newLog(out io.Writer, level zap.AtomicLevel) *zap.Logger {
	format := zap.NewProductionEncoderConfig()
	format.EncodeTime = zapcore.ISO8601TimeEncoder
	encoder := zapcore.NewJSONEncoder(format)
	if isTerminal(out) {
		encoder = zapcore.NewConsoleEncoder(format)
	}
	lines := zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(out)), level)
	return zap.New(auditPassthrough{Core: zapcore.NewSamplerWithOptions(lines, time.Second, linesPerSecond, thenOneIn)})
}

// auditPassthrough writes every audit event, regardless of the log level and of sampling.
type auditPassthrough struct{ zapcore.Core }

func (s auditPassthrough) Enabled(level zapcore.Level) bool {
	return level == zap.InfoLevel || s.Core.Enabled(level)
}

func (s auditPassthrough) With(fields []zap.Field) zapcore.Core {
	return auditPassthrough{Core: s.Core.With(fields)}
}

func (s auditPassthrough) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.LoggerName == forwardauth.AuditLogger {
		return checked.AddCore(entry, s.Core)
	}
	return s.Core.Check(entry, checked)
}

// newServerLog returns the error log for net/http. All its lines share one message, so that a flood of failed
// handshakes from different addresses is sampled like any other repeated message.
func newServerLog(to *zap.Logger) *log.Logger { return log.New(serverLogWriter{log: to}, "", 0) }

type serverLogWriter struct{ log *zap.Logger }

func (c serverLogWriter) Write(line []byte) (int, error) {
	c.log.Info("a connection failed", zap.String("error", strings.TrimSpace(string(line))))
	return len(line), nil
}
