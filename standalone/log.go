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
	if isTerminal(out) {
		encoder = zapcore.NewConsoleEncoder(format)
	}
	lines := zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(out)), level)
	return zap.New(sparingAudit{Core: zapcore.NewSamplerWithOptions(lines, time.Second, linesPerSecond, thenOneIn)})
}

// sparingAudit writes every audit event, whatever the level and however many there are.
type sparingAudit struct{ zapcore.Core }

func (s sparingAudit) Enabled(level zapcore.Level) bool {
	return level == zap.InfoLevel || s.Core.Enabled(level)
}

func (s sparingAudit) With(fields []zap.Field) zapcore.Core {
	return sparingAudit{Core: s.Core.With(fields)}
}

func (s sparingAudit) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.LoggerName == forwardauth.AuditLogger {
		return checked.AddCore(entry, s.Core)
	}
	return s.Core.Check(entry, checked)
}

// newServerLog gives net/http's complaints one message, so that a flood of
// failed handshakes, each with its own address, is thinned like any other.
func newServerLog(to *zap.Logger) *log.Logger { return log.New(complaints{log: to}, "", 0) }

type complaints struct{ log *zap.Logger }

func (c complaints) Write(line []byte) (int, error) {
	c.log.Info("a connection failed", zap.String("error", strings.TrimSpace(string(line))))
	return len(line), nil
}
