package export

import (
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/nfswrite/nfswrite"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

func serveMetrics(address string, volume *nfswrite.Volume) (_ net.Addr, stop func(), err error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		prometheus.CollectorFunc(func(metrics chan<- prometheus.Metric) { collect(volume, metrics) }),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }()
	return listener.Addr(), func() { _ = server.Close() }, nil
}

func collect(volume *nfswrite.Volume, metrics chan<- prometheus.Metric) {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("nfswrite_"+name, help, labels, nil)
	}
	gauge := func(name, help string, value float64) {
		metrics <- prometheus.MustNewConstMetric(describe(name, help), prometheus.GaugeValue, value)
	}
	counter := func(name, help string, value float64) {
		metrics <- prometheus.MustNewConstMetric(describe(name, help), prometheus.CounterValue, value)
	}

	s := volume.Stats()
	gauge("uncommitted_bytes", "Bytes written and not yet synced.", float64(s.UncommittedBytes))
	gauge("uncommitted_limit_bytes", "The budget for uncommitted bytes.", float64(volume.Options().MaxUncommittedBytes))
	gauge("uncommitted_extents", "Separate ranges written and not yet synced.", float64(s.UncommittedExtents))
	gauge("oldest_uncommitted_seconds", "The longest that a file has now waited for a sync.", s.OldestUncommitted.Seconds())
	gauge("open_files", "Open backend files.", float64(s.OpenFiles))
	gauge("waiting_calls", "Calls that wait for budget or for a place among the open files.", float64(s.Waiting))
	counter("opens_total", "Openings of backend files.", float64(s.Opens))
	counter("written_bytes_total", "Bytes of successful writes.", float64(s.BytesWritten))
	counter("commits_total", "Successful commits.", float64(s.Commits))
	counter("sync_failures_total", "Syncs that failed.", float64(s.SyncFailures))
	counter("sync_callers_total", "Calls that waited for a sync.", float64(s.SyncCallers))
	counter("back_pressure_seconds_total", "Time that calls have waited for room.", s.BackPressureTime.Seconds())
	counter("verifier_changes_total", "Changes of the write verifier. Each makes clients resend.", float64(s.VerifierChanges))

	writes := describe("writes_total", "Successful writes, by the level that they reached.", "level")
	for level, count := range [...]uint64{s.UnstableWrites, s.DataSyncWrites, s.FileSyncWrites} {
		metrics <- prometheus.MustNewConstMetric(writes, prometheus.CounterValue, float64(count), nfswrite.Stable(level).String())
	}

	buckets, below := map[float64]uint64{}, uint64(0)
	for i, count := range s.SyncLatency[:len(s.SyncLatency)-1] {
		below += count
		buckets[(time.Microsecond << i).Seconds()] = below
	}
	metrics <- prometheus.MustNewConstHistogram(describe("sync_seconds", "How long syncs took."), s.Syncs, s.SyncTime.Seconds(), buckets)
}
