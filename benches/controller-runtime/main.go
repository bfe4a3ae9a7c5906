// Command controller-runtime makes glff's edit the way that framework's handlers do: decode, edit, encode, diff.
package main

import (
	"context"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"strconv"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes/scheme"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"
	"sigs.k8s.io/controller-runtime/pkg/webhook"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"
)

const (
	prefix = "gitlab-feature-flags.icvr.xyz/"
	secret = "portal-secrets"
)

type injector struct {
	decoder  admission.Decoder
	checksum string
}

func (i injector) Handle(_ context.Context, request admission.Request) admission.Response {
	deployment := &appsv1.Deployment{}
	if err := i.decoder.Decode(request, deployment); err != nil {
		return admission.Errored(http.StatusBadRequest, err)
	}
	template := &deployment.Spec.Template
	source := corev1.EnvFromSource{SecretRef: &corev1.SecretEnvSource{LocalObjectReference: corev1.LocalObjectReference{Name: secret}}}
	for at := range template.Spec.Containers {
		template.Spec.Containers[at].EnvFrom = append(template.Spec.Containers[at].EnvFrom, source)
	}
	metav1.SetMetaDataAnnotation(&template.ObjectMeta, prefix+"injected", secret)
	metav1.SetMetaDataAnnotation(&template.ObjectMeta, prefix+"checksum", i.checksum)
	metav1.SetMetaDataAnnotation(&deployment.ObjectMeta, "reloader.stakater.com/auto", "true")
	metav1.SetMetaDataAnnotation(&deployment.ObjectMeta, prefix+"reload-added", "AUTO")
	edited, err := json.Marshal(deployment)
	if err != nil {
		return admission.Errored(http.StatusInternalServerError, err)
	}
	return admission.PatchResponseFromRaw(request.Object.Raw, edited)
}

func main() {
	ctrl.SetLogger(zap.New())
	port, err := strconv.Atoi(os.Getenv("PORT"))
	if err != nil {
		log.Fatal(err)
	}
	server := webhook.NewServer(webhook.Options{Host: "127.0.0.1", Port: port, CertDir: "."})
	server.Register("/mutate", &webhook.Admission{Handler: injector{admission.NewDecoder(scheme.Scheme), os.Getenv("CHECKSUM")}})
	if err := server.Start(ctrl.SetupSignalHandler()); err != nil {
		log.Fatal(err)
	}
}
